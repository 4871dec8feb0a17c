"""The paper's two example problems."""
