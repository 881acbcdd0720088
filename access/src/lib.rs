//! The ways into a volume for programs that know nothing of Weft.

pub mod fuse;
