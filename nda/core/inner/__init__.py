"""Proven upper bounds without visiting every scenario (Philpott, de Matos and Finardi, 2013)."""
