//! Ids as types, so that one cannot be passed for another. Messages carry them as plain numbers.

use crate::proto::{DataServer, GroupRecord, Inode, ROOT_INODE, Segment, Slot, VolumeRecord};

macro_rules! ids {
    ($($name:ident),*) => {$(
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl From<$name> for u64 {
            fn from(id: $name) -> Self {
                id.0
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                self.0.fmt(formatter)
            }
        }
    )*};
}

ids!(VolumeId, InodeId, GroupId, SessionId, ServerId, SlotId);

impl InodeId {
    pub const ROOT: Self = Self(ROOT_INODE);
}

macro_rules! accessors {
    ($($message:ident.$field:ident as $method:ident -> $id:ident;)*) => {$(
        impl $message {
            pub fn $method(&self) -> $id {
                $id(self.$field)
            }
        }
    )*};
}

accessors! {
    VolumeRecord.id as id -> VolumeId;
    Inode.number as id -> InodeId;
    GroupRecord.id as id -> GroupId;
    GroupRecord.volume as volume -> VolumeId;
    Segment.group as group -> GroupId;
    DataServer.id as id -> ServerId;
    Slot.id as id -> SlotId;
    Slot.server as server -> ServerId;
}
