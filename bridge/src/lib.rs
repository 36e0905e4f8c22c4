//! The disk core behind other block interfaces.
