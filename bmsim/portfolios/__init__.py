"""The mathematics of many drivers on one contract.

It is built in three steps. Read the modules in this order:

    one driver          `conduct` follows a driver through one cycle of the contract. From that, `steady_state` finds
                        where the driver ends up, and `year` what one year on a scale brings.
    which drivers       `quadrature` and `groups` choose a few drivers to stand for all, and `mix` lists them.
                        `cohorts` shares their solves among the cores. `refinement` adds more until the answer holds.
    all drivers         `population` is their steady state, and `relativities` the scale that pays for itself.
                        `book` and `seating` place them as in an insurer's book, and `projection` follows that book.
"""
