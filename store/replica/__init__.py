"""A replica's data folder, through which its processes find the live state and each other."""
