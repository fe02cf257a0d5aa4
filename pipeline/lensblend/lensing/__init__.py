"""The magnification A(t), and its fit."""
