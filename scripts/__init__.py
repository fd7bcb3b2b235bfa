"""Programs that are not installed. Run them from the checkout, as ``python -m scripts.NAME``."""
