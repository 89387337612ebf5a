"""What files and pictures share."""
