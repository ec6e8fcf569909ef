"""The formula on the adjusted variables."""
