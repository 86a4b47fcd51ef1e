"""PriorNet, the pretrained network that ships with the package."""
