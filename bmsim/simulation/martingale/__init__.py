"""A martingale from any guess W at the value: as a control variate, and as the dual penalty on perfect foresight.

Read the modules in this order.

| module        | job                                                                                |
|---------------|------------------------------------------------------------------------------------|
| `penalised`   | the idea, and the walk along a path that adds up utility less the martingale       |
| `jumps`       | W, and what a loss or a lapse does to it                                           |
| `compensator` | what they were expected to do: the integral over time                              |
| `mean_jumps`  | the mean over the size of a loss, from the law's `integrals` and `bands` of sizes  |
| `tilts`       | paths that are sent to rare states, and weighed back                               |
| `blind_spots` | what the paths may still have missed, as `scouts` find it                          |
| `horizon`     | how long the paths of an endless contract must run                                 |
| `effort`      | how much of all this a run can afford                                              |
"""
