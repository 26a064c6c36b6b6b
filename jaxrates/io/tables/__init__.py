"""Decoding any table: its text or workbook, and its dates, numbers and tenors."""
