"""Work that no server has yet: listing it, saving it elsewhere, backing it out, rescuing it."""
