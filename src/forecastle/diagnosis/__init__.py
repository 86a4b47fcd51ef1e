"""What a series' history shows: faults to mask, events and seasons, and rules without exception."""
