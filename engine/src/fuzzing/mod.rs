//! The part of the fuzz targets that needs private types. Each check panics if its property fails.

pub mod disk;
pub mod disk_seeds;
mod encrypted;
pub mod frames;
pub mod queries;

/// Whether these are the contents of a key file.
pub fn is_key(bytes: &[u8]) -> bool {
    crate::cipher::parse_key(bytes).is_some()
}
