"""Small tools that know nothing of ODEs."""
