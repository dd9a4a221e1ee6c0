"""Files and other toolkits."""
