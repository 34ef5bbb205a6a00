//! Our reading of a request beside real app parsers.
