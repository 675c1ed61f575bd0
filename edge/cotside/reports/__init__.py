"""Self-contained HTML reports. They need the `report` extra, and the bedside loop never imports them."""
