"""Pretraining of PriorNet on synthetic series. Not part of the installed package."""
