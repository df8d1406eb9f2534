"""Parameters as blocks or as one vector, whole or sharded, and the ranks that hold them."""
