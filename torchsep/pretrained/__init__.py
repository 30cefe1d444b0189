"""The default models of the voice methods. CREDITS.md says what they were trained on."""
