"""What the steps return: frozen, typed values, which `quality` judges and the publishers write."""
