"""Kernel RankSVM (Kuo, Lee and Lin, 2014)."""
