"""What a result must say of itself. A notice is a code with its data, and this folder alone puts it into words.

Each file words the notices of one subject. The terminal, the page and a node's health all show the same text.
"""
