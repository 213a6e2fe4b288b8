//! Names for the things in a segment.

/// A frame and its descriptor.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct FrameId(pub u32);

/// A backend's slot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct SlotId(pub u16);

macro_rules! linkable {
    ($name:ident, $width:ty) => {
        impl $name {
            /// The position in its array.
            #[inline]
            pub const fn index(self) -> usize {
                self.0 as usize
            }

            /// The stored form, which keeps zero for "none".
            #[inline]
            pub const fn link(self) -> u32 {
                self.0 as u32 + 1
            }

            /// Reads the stored form.
            #[inline]
            pub const fn from_link(link: u32) -> Option<Self> {
                if link == 0 { None } else { Some(Self((link - 1) as $width)) }
            }
        }
    };
}
linkable!(FrameId, u32);
linkable!(SlotId, u16);

/// A pool.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct PoolId(pub u8);

impl PoolId {
    /// The pool that holds what no other claims.
    pub const DEFAULT: Self = Self(0);
    /// The pool that bulk work shares in place of rings, if it has frames.
    pub const RECYCLE: Self = Self(1);
    /// The spare frames. Users see what happens there as part of the default pool.
    pub const SPARE: Self = Self(crate::limits::MAX_POOLS as u8 - 1);

    /// The pool that users know this one as.
    pub const fn shown(self) -> Self {
        if self.0 == Self::SPARE.0 { Self::DEFAULT } else { self }
    }

    /// The position in the pool table.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as usize % crate::limits::MAX_POOLS
    }
}

/// A relation: its entry in the relation table and that entry's generation. It is never zero. It
/// comes round again only after 65,535 others, and never while a backend has a handle with it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct RelationId(pub u32);

impl RelationId {
    /// The id for a generation, from 1, of an entry.
    pub const fn new(index: u16, generation: u16) -> Self {
        Self((generation as u32) << 16 | index as u32)
    }

    /// The position in the relation table.
    #[inline]
    pub const fn index(self) -> usize {
        self.0 as u16 as usize
    }
}

/// A page: a block of a relation. Tags sort in file order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tag(pub u64);

impl Tag {
    /// The tag of an empty frame.
    pub const NONE: Self = Self(0);

    /// The tag of `block` in `relation`.
    #[inline]
    pub const fn new(relation: RelationId, block: u32) -> Self {
        Self((relation.0 as u64) << 32 | block as u64)
    }

    /// The relation.
    #[inline]
    pub const fn relation(self) -> RelationId {
        RelationId((self.0 >> 32) as u32)
    }

    /// The block number.
    #[inline]
    pub const fn block(self) -> u32 {
        self.0 as u32
    }
}

/// Which call made a page that has no file. The pages of one run share it, and no other page has it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin(pub u64);

impl Origin {
    /// That of a page that is no part of a run.
    pub const NONE: Self = Self(0);

    /// For a slot's run of this number, from 1.
    pub const fn new(slot: SlotId, number: u64) -> Self {
        Self(number << 16 | slot.0 as u64)
    }

    /// The slot that made it.
    pub const fn slot(self) -> SlotId {
        SlotId(self.0 as u16)
    }
}
