//! Rows from CSV and JSON Lines files, as spreadsheets and log tools save them.
