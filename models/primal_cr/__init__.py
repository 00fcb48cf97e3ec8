"""Collaborative ranking: Primal-CR and Primal-CR++ (Wu, Hsieh and Sharpnack, 2017)."""
