"""The rules by which effects and outliers are found. The transforms beside this folder run them."""
