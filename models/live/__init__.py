"""The live model: tables that one process updates on every event while others read them."""
