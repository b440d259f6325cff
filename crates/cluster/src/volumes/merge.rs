//! Rewrites the tree with a sorted batch of changes, copying each page that they touch.
//!
//! The old tree stays whole until the new root replaces it in one step. A page that cannot be read stays in the new
//! tree as it is, and the changes under it are skipped.

use std::collections::BTreeSet;
use std::ops::Range;

use holdfast_format::{Key, Owner, PAGE_ENTRIES, Page, Pointer, Value};

use super::Volumes;
use super::lineage::Entry;
use super::scan::Place;
use crate::api::Result;
use crate::protocol::parity::{Message, Stream};
use crate::runtime::yield_now;

/// A new value for a key, or `None` to rewrite the pages on the way to it as they are.
pub(super) type Edit = (Key, Option<Value>);

#[derive(Default)]
pub(super) struct Merged {
    /// The indices of the edits that lie under pages which could not be read.
    pub skipped: Vec<Range<usize>>,
    /// The pages that were given up.
    pub dropped: Vec<Place>,
}

struct Node {
    place: Place,
    /// `None` for a page that is being given up, or for the leaf of an empty tree.
    page: Option<Page>,
    edits: Range<usize>,
    /// Its parent's index in the level above, and its own index in that parent.
    parent: (usize, usize),
}

/// What takes the place of some neighbouring children of one parent.
struct Splice {
    parent: usize,
    children: Range<usize>,
    entries: Vec<Entry>,
}

/// Applies the edits. Each page in `given_up` that an edit leads to is dropped unread, with all that is under it.
pub(super) async fn merge(volumes: &Volumes, edits: &[Edit], given_up: &BTreeSet<Pointer>) -> Result<Merged> {
    let (root, mut merged) = (volumes.state().tree, Merged::default());
    let levels = match root {
        Some(root) => descend(volumes, root, edits, given_up, &mut merged).await,
        None => Vec::new(),
    };
    if merged.skipped.iter().map(Range::len).sum::<usize>() == edits.len() {
        return Ok(merged);
    }
    let mut written = 0;
    let mut splices: Vec<Splice> = Vec::new();
    for nodes in levels.iter().rev() {
        let mut below = std::mem::take(&mut splices).into_iter().peekable();
        for (index, node) in nodes.iter().enumerate() {
            let entries = match &node.page {
                Some(page) if page.level() == 0 => edit_leaf(page.entries(), &edits[node.edits.clone()]),
                Some(page) => splice(page, std::iter::from_fn(|| below.next_if(|it| it.parent == index))),
                None => Vec::new(),
            };
            // Neighbours are packed together, which keeps pages full.
            let (parent, child) = node.parent;
            match splices.last_mut().filter(|last| last.parent == parent && last.children.end == child) {
                Some(last) => {
                    last.children.end += 1;
                    last.entries.extend(entries);
                }
                None => splices.push(Splice { parent, children: child..child + 1, entries }),
            }
        }
        let level = nodes.iter().find_map(|node| node.page.as_ref()).map_or(0, Page::level);
        if std::ptr::eq(nodes, &levels[0]) && level > 0 && splices[0].entries.len() == 1 {
            break;
        }
        written += write_level(volumes, level, &mut splices).await?;
    }
    let mut level = levels.first().and_then(|nodes| nodes[0].page.as_ref()).map_or(0, Page::level);
    if root.is_none() {
        splices.push(Splice { parent: 0, children: 0..0, entries: edit_leaf(std::iter::empty(), edits) });
        written += write_level(volumes, 0, &mut splices).await?;
    }
    while splices[0].entries.len() > 1 {
        level += 1;
        written += write_level(volumes, level, &mut splices).await?;
    }

    let state = &mut *volumes.state();
    state.tree = splices[0].entries.first().and_then(|entry| entry.1.pointer());
    state.tree_pages += written;
    for pointer in levels.iter().flatten().map(|node| node.place.pointer) {
        state.tree_pages -= 1;
        state.pages.remove(&pointer);
        state.losses.forget_page(pointer);
        state.released.push(pointer.address);
    }
    volumes.env.map_pages.set(state.pages.len() as u64);
    Ok(merged)
}

/// The pages that the edits touch, level by level from the root.
async fn descend(
    volumes: &Volumes,
    root: Pointer,
    edits: &[Edit],
    given_up: &BTreeSet<Pointer>,
    merged: &mut Merged,
) -> Vec<Vec<Node>> {
    let mut levels = Vec::new();
    let mut nodes = vec![Node { place: Place::root(root), page: None, edits: 0..edits.len(), parent: (0, 0) }];
    while !nodes.is_empty() {
        let is_wanted = |node: &Node| !given_up.contains(&node.place.pointer);
        let places: Vec<Place> = nodes.iter().filter(|node| is_wanted(node)).map(|node| node.place.clone()).collect();
        for (node, page) in nodes.iter_mut().filter(|node| is_wanted(node)).zip(volumes.pages(&places).await) {
            node.page = page.ok();
        }
        merged.dropped.extend(nodes.iter().filter(|node| !is_wanted(node)).map(|node| node.place.clone()));
        merged.skipped.extend(nodes.extract_if(.., |node| is_wanted(node) && node.page.is_none()).map(|it| it.edits));
        if nodes.is_empty() {
            break;
        }
        let mut children = Vec::new();
        for (index, node) in nodes.iter().enumerate() {
            let Some(page) = node.page.as_ref().filter(|page| page.level() > 0) else { continue };
            let mut start = node.edits.start;
            while start < node.edits.end {
                let child = page.route(edits[start].0);
                let place = node.place.child(page, child);
                let end = start + edits[start..node.edits.end].partition_point(|edit| edit.0 < place.keys.end);
                children.push(Node { place, page: None, edits: start..end, parent: (index, child) });
                start = end;
            }
        }
        levels.push(std::mem::replace(&mut nodes, children));
    }
    levels
}

/// Writes each splice's entries as pages, and leaves it with the entries that point to those.
async fn write_level(volumes: &Volumes, level: u8, splices: &mut [Splice]) -> Result<u64> {
    let (mut pages, mut counts) = (Vec::new(), Vec::new());
    let per_page = volumes.env.options.tuning.map_page_entries.unwrap_or(PAGE_ENTRIES).clamp(2, PAGE_ENTRIES);
    for splice in splices.iter() {
        let (entries, count) = (&splice.entries, splice.entries.len().div_ceil(per_page));
        let bound = |page: usize| page * entries.len() / count;
        pages.extend((0..count).map(|page| Page::new(level, &entries[bound(page)..bound(page + 1)])));
        counts.push(count);
    }
    yield_now().await;
    let blocks = pages.iter().map(|page| (Owner::Page(page.key(0)), page.bytes().clone())).collect();
    let pointers = volumes.parity.ask(|reply| Message::Write(Stream::Metadata, blocks, reply)).await?;
    let mut entries = pages.iter().zip(&pointers).map(|(page, &pointer)| (page.key(0), pointer.into()));
    for (splice, count) in splices.iter_mut().zip(counts) {
        splice.entries = entries.by_ref().take(count).collect();
    }
    let written = pages.len() as u64;
    for (pointer, page) in pointers.into_iter().zip(pages) {
        volumes.state().pages.insert(pointer, page);
    }
    Ok(written)
}

fn edit_leaf(old: impl Iterator<Item = Entry>, edits: &[Edit]) -> Vec<Entry> {
    let (mut old, mut entries) = (old.peekable(), Vec::with_capacity(PAGE_ENTRIES + edits.len()));
    for (key, value) in edits.iter().filter_map(|&(key, value)| Some((key, value?))) {
        entries.extend(std::iter::from_fn(|| old.next_if(|entry| entry.0 < key)));
        old.next_if(|entry| entry.0 == key);
        entries.extend((value != Value::REMOVED).then_some((key, value)));
    }
    entries.extend(old);
    entries
}

fn splice(page: &Page, splices: impl Iterator<Item = Splice>) -> Vec<Entry> {
    let (mut entries, mut next) = (Vec::new(), 0);
    for splice in splices {
        entries.extend((next..splice.children.start).map(|index| page.entry(index)));
        entries.extend(splice.entries);
        next = splice.children.end;
    }
    entries.extend((next..page.count()).map(|index| page.entry(index)));
    entries
}
