//! Copying, backing up and restoring an installation.
