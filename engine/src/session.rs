//! One backend: a slot, and the layers that stand on it.

use crate::cluster::{BackendKind, Cluster};
use crate::error::{Error, Result};
use crate::pages::Pages;
use crate::pools::{Evictor, Pools, local_segment};
use crate::relations::{OpenRelation, Relations};
use crate::slots::OwnedSlot;
use crate::storage::Storage;
use crate::sys::identity::identity;
use std::cell::OnceCell;
use std::rc::Rc;

/// The layers of one backend, put together. It has no logic of its own.
pub struct Session {
    /// Its slot.
    pub slot: OwnedSlot,
    /// Its way to files.
    pub storage: Storage,
    /// Its way to free lists and policies.
    pub pools: Rc<Pools>,
    /// Its way to empty frames without a miss.
    pub evictor: Rc<Evictor>,
    /// Its way to pages.
    pub pages: Rc<Pages>,
    /// Its way to relations.
    pub relations: Relations,
    /// From the first temporary relation on: a session in a segment that only this backend maps.
    /// So guards and batches are the usual ones, and nothing that is shared is waited for.
    local: OnceCell<Rc<Session>>,
}

impl Session {
    /// Takes a slot in `cluster`.
    pub fn attach(cluster: &Cluster, kind: BackendKind) -> Result<Self> {
        OwnedSlot::attach(cluster, kind).map(Self::new)
    }

    pub(crate) fn new(slot: OwnedSlot) -> Self {
        let storage = Storage::new(&slot);
        let pools = Rc::new(Pools::new(&slot));
        let evictor = Rc::new(Evictor::new(&storage, &pools));
        let pages = Rc::new(Pages::new(&slot, &storage, &pools));
        let relations = Relations::new(&storage, &pools, &evictor, &pages);
        Self { slot, storage, pools, evictor, pages, relations, local: OnceCell::new() }
    }

    /// Makes a temporary relation, and gives the local session that it lives in.
    pub fn create_temporary(&self) -> Result<(Rc<Self>, OpenRelation)> {
        self.slot.ensure_live()?;
        let dir = self.slot.cluster().dir().path();
        let failed = |source| Error::io("make a temporary file in", dir, source);
        let (local, file) = (self.local()?, self.storage.io.nameless_file().map_err(failed)?);
        let identity = identity(&file).map_err(failed)?;
        Ok((local.clone(), local.relations.adopt_nameless(file, identity)?))
    }

    fn local(&self) -> Result<&Rc<Self>> {
        if let Some(local) = self.local.get() {
            return Ok(local);
        }
        let local = Self::attach(&local_segment(self.slot.cluster())?, BackendKind::Client)?;
        self.pages.local.get_or_init(|| local.pages.clone());
        Ok(self.local.get_or_init(|| Rc::new(local)))
    }
}
