"""The intended cluster, its configuration, and what its servers last said."""
