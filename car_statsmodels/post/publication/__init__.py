"""Any table of estimates as text for a paper: labels, numbers and export."""
