"""What the evidence chooses for a source: its strength, its envelope and its grid."""
