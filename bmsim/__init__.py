"""Which losses should a policyholder report under bonus-malus, and what is the choice worth?"""

__version__ = "0.1.0"
