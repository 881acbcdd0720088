//! The ways into a volume for programs that know nothing of Weft.

pub mod csi;
pub mod fuse;
pub mod mount_table;
pub mod s3;
