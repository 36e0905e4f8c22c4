//! The disk core behind other block interfaces.

pub mod xen;
