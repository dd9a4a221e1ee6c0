"""Counts in rows and columns: CSV, spreadsheets and JSON. Every column and cell is understood, or refused."""
