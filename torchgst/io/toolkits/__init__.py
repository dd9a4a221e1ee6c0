"""What the converters for other toolkits share."""
