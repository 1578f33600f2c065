"""The progress bar."""

from tqdm.auto import tqdm  # not on first use: importing it swaps the warning filters for a moment
from tqdm.std import TqdmDefaultWriteLock


class ProgressBar(tqdm):
    """A tqdm without its monitor thread, and without its process lock, which fixes multiprocessing's start method."""

    monitor_interval, _lock = 0, TqdmDefaultWriteLock.th_lock
