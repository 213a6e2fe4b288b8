//! A store of keys and values in a B-tree, which any number of processes can use at once.
//!
//!     ctl start
//!     cargo run -p pagepool --example btree -- put colour blue
//!     cargo run -p pagepool --example btree -- get colour
//!
//! Each change is one durable batch on a logged relation. So the tree has no log, no repair and no locks
//! of its own, and it is whole after any kill or power cut. Pages that become empty are not reused.

use std::io::{BufRead, Write};

use pagepool::{Backend, Batch, Logging, Relation};

type Result<T> = std::result::Result<T, Box<dyn std::error::Error>>;

const USAGE: &str = "usage: btree put KEY VALUE | get KEY | delete KEY | list | load <LINES";

/// The block that says where the root is. Everybody latches it first, and then goes down the tree, so
/// nobody deadlocks. A writer keeps it to the end, so writers take turns, but share their waits for the disk.
const META: u32 = 0;
/// More pages than one change can add, since it splits one node on each level at most.
const HEADROOM: u32 = 16;

fn number(bytes: &[u8]) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|n| bytes[n]))
}

/// All zeros, as in a new relation, stand for an empty tree.
#[derive(Clone, Copy)]
struct Meta {
    root: Option<u32>,
    last_block: u32,
}

impl Meta {
    fn decode(page: &[u8]) -> Self {
        Self {
            root: Some(number(page)).filter(|&root| root != META),
            last_block: number(&page[4..]),
        }
    }

    fn encode(self) -> Vec<u8> {
        [self.root.unwrap_or(META), self.last_block].map(u32::to_le_bytes).concat()
    }
}

type Entry = (Vec<u8>, Vec<u8>);

/// A page of the tree, with its entries in order. In a branch, each value is the block of the child that
/// has the keys from that entry's on, and the first key is less than all that can come there.
struct Node {
    is_leaf: bool,
    entries: Vec<Entry>,
}

impl Node {
    const HEADER_BYTES: usize = 5;
    const LENGTHS_BYTES: usize = 8;

    fn decode(page: &[u8]) -> Self {
        let mut rest = &page[Self::HEADER_BYTES..];
        let entries = (0..number(&page[1..])).map(|_| {
            let (key, later) = rest[Self::LENGTHS_BYTES..].split_at(number(rest) as usize);
            let (value, later) = later.split_at(number(&rest[4..]) as usize);
            rest = later;
            (key.to_vec(), value.to_vec())
        });
        Self { is_leaf: page[0] == 1, entries: entries.collect() }
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = vec![self.is_leaf.into()];
        bytes.extend((self.entries.len() as u32).to_le_bytes());
        for (key, value) in &self.entries {
            bytes.extend([key.len(), value.len()].map(|it| (it as u32).to_le_bytes()).concat());
            bytes.extend(key.iter().chain(value));
        }
        bytes
    }

    fn find(&self, key: &[u8]) -> std::result::Result<usize, usize> {
        self.entries.binary_search_by(|entry| entry.0.as_slice().cmp(key))
    }

    /// In a branch: the entry that leads to `key`, and its child.
    fn child_for(&self, key: &[u8]) -> (usize, u32) {
        let index = self.find(key).unwrap_or_else(|next| next - 1);
        (index, number(&self.entries[index].1))
    }

    /// Takes away the later half of its bytes.
    fn split(&mut self) -> Self {
        let size = |entry: &Entry| Self::LENGTHS_BYTES + entry.0.len() + entry.1.len();
        let (half, mut taken) = (self.entries.iter().map(size).sum::<usize>() / 2, 0);
        let kept = self.entries.iter().take_while(|entry| {
            taken += size(entry);
            taken <= half
        });
        Self { is_leaf: self.is_leaf, entries: self.entries.split_off(kept.count()) }
    }
}

/// One change to the tree. Unless its batch is committed, nothing of it remains.
struct Change<'t> {
    batch: Batch<'t>,
    pages: &'t Relation,
    page_size: usize,
    meta: Meta,
}

impl Change<'_> {
    fn write(&mut self, block: u32, bytes: &[u8]) -> Result<()> {
        self.batch.write_range(self.pages, block, 0..bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    fn add_node(&mut self, node: &Node) -> Result<u32> {
        self.meta.last_block += 1;
        self.write(self.meta.last_block, &node.encode())?;
        Ok(self.meta.last_block)
    }

    /// Sets or removes `key` under `block`. If that node had to split, gives the entry for its parent.
    fn set_under(&mut self, block: u32, key: &[u8], value: Option<&[u8]>) -> Result<Option<Entry>> {
        let mut node = Node::decode(self.batch.read(self.pages, block)?);
        if node.is_leaf {
            let place = node.find(key).map_or_else(|next| next..next, |index| index..index + 1);
            node.entries.splice(place, value.map(|value| (key.to_vec(), value.to_vec())));
        } else {
            let (index, child) = node.child_for(key);
            let Some(entry) = self.set_under(child, key, value)? else { return Ok(None) };
            node.entries.insert(index + 1, entry);
        }
        let sibling = (node.encode().len() > self.page_size).then(|| node.split());
        self.write(block, &node.encode())?;
        let Some(sibling) = sibling else { return Ok(None) };
        Ok(Some((sibling.entries[0].0.clone(), self.add_node(&sibling)?.to_le_bytes().into())))
    }

    fn set(mut self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let empty = Node { is_leaf: true, entries: Vec::new() };
        let mut root = self.meta.root.map_or_else(|| self.add_node(&empty), Ok)?;
        if let Some(entry) = self.set_under(root, key, value)? {
            let entries = vec![(Vec::new(), root.to_le_bytes().into()), entry];
            root = self.add_node(&Node { is_leaf: false, entries })?;
        }
        self.write(META, &Meta { root: Some(root), ..self.meta }.encode())?;
        Ok(self.batch.commit_durable()?)
    }
}

struct Tree {
    backend: Backend,
    pages: Relation,
}

impl Tree {
    fn open(name: &str) -> Result<Self> {
        let backend = pagepool::connect(pagepool::default_data_dir()?)?;
        let pages = backend.create(name)?;
        pages.set_logging(Logging::Checksummed)?;
        if pages.blocks()? == 0 {
            pages.extend(HEADROOM)?;
        }
        Ok(Self { backend, pages })
    }

    /// With no value it removes the key.
    fn set(&self, key: &[u8], value: Option<&[u8]>) -> Result<()> {
        let page_size = self.backend.page_size();
        // So that each half of a node that splits has room.
        if key.len() + value.map_or(0, <[u8]>::len) > page_size / 8 {
            return Err(format!("a key and its value may have {} bytes", page_size / 8).into());
        }
        loop {
            let mut batch = self.backend.batch()?;
            let meta = Meta::decode(batch.read(&self.pages, META)?);
            if meta.last_block + HEADROOM < self.pages.blocks()? {
                return Change { batch, pages: &self.pages, page_size, meta }.set(key, value);
            }
            drop(batch);
            self.pages.extend(HEADROOM)?;
        }
    }

    fn get(&self, key: &[u8]) -> Result<Option<Vec<u8>>> {
        let mut page = self.pages.read(META)?;
        let Some(mut block) = Meta::decode(&page).root else { return Ok(None) };
        loop {
            // The child is latched before its parent is released, so no split comes in between.
            page = self.pages.read(block)?;
            let mut node = Node::decode(&page);
            if node.is_leaf {
                return Ok(node.find(key).ok().map(|index| node.entries.swap_remove(index).1));
            }
            block = node.child_for(key).1;
        }
    }

    /// All entries in order, as they were at one moment.
    fn entries(&self) -> Result<Vec<Entry>> {
        let meta = self.pages.read(META)?;
        let (mut all, mut blocks) = (Vec::new(), Vec::from_iter(Meta::decode(&meta).root));
        while let Some(block) = blocks.pop() {
            let node = Node::decode(&self.pages.read(block)?);
            if node.is_leaf {
                all.extend(node.entries);
            } else {
                blocks.extend(node.entries.iter().rev().map(|entry| number(&entry.1)));
            }
        }
        Ok(all)
    }
}

fn run(words: &[&str]) -> Result<()> {
    let (tree, mut output) = (Tree::open("example-btree")?, std::io::stdout().lock());
    let mut print = |parts: &[&[u8]]| output.write_all(&[&parts.join(&b' ')[..], b"\n"].concat());
    match *words {
        ["put", key, value] => tree.set(key.as_bytes(), Some(value.as_bytes()))?,
        ["delete", key] => tree.set(key.as_bytes(), None)?,
        ["get", key] => print(&[&tree.get(key.as_bytes())?.ok_or("there is no such key")?])?,
        ["list"] => tree.entries()?.iter().try_for_each(|(key, value)| print(&[key, value]))?,
        // Each line is a key, a space and a value. It is printed once it is on disk.
        ["load"] => {
            for line in std::io::stdin().lock().lines() {
                let line = line?;
                let (key, value) = line.split_once(' ').unwrap_or((&line, ""));
                tree.set(key.as_bytes(), Some(value.as_bytes()))?;
                print(&[line.as_bytes()])?;
            }
        }
        _ => return Err(USAGE.into()),
    }
    Ok(())
}

fn main() -> std::process::ExitCode {
    let words =
        Vec::from_iter(std::env::args_os().skip(1).map(|it| it.to_string_lossy().into_owned()));
    let outcome = run(&Vec::from_iter(words.iter().map(String::as_str)));
    u8::from(outcome.inspect_err(|error| eprintln!("error: {error}")).is_err()).into()
}
