"""The updater, the trainer, and tuning and evaluation by replay."""
