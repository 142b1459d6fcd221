"""The pipeline: from any source, by way of its low-rank form, to verified terms."""
