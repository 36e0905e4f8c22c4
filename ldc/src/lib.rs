//! The Logical Domain Channel link layer.
