//! Rewrites the tree with a sorted batch of changes, copying each page that they touch.
//!
//! The old tree stays whole until the new root replaces it in one step. A page that cannot be read stays in the new
//! tree as it is, and the changes under it are skipped.

use std::collections::BTreeSet;
use std::ops::Range;

use holdfast_format::{Branch, Child, Key, Owner, Page, Pointer, Value};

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

impl Merged {
    pub fn skipped_edits(&self) -> usize {
        self.skipped.iter().map(Range::len).sum()
    }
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
    replaced: Range<usize>,
    /// Until the leaves are written, what goes into them.
    entries: Vec<Entry>,
    /// What goes into the next branches that are written, and then those branches.
    children: Vec<Child>,
}

/// Applies the edits. Each page in `given_up` that an edit leads to is dropped unread, with all that is under it.
pub(super) async fn merge(volumes: &Volumes, edits: &[Edit], given_up: &BTreeSet<Pointer>) -> Result<Merged> {
    let (root, mut merged) = (volumes.state().root(), Merged::default());
    let levels = match root.clone() {
        Some(root) => descend(volumes, root, edits, given_up, &mut merged).await,
        None => Vec::new(),
    };
    if merged.skipped_edits() == edits.len() {
        return Ok(merged);
    }
    let mut written = 0;
    let mut splices: Vec<Splice> = Vec::new();
    for nodes in levels.iter().rev() {
        let mut below = std::mem::take(&mut splices).into_iter().peekable();
        for (index, node) in nodes.iter().enumerate() {
            // Neighbours are packed together, which keeps pages full.
            let (parent, child) = node.parent;
            if !splices.last().is_some_and(|last| last.parent == parent && last.replaced.end == child) {
                splices.push(Splice { parent, replaced: child..child, entries: Vec::new(), children: Vec::new() });
            }
            let last = splices.last_mut().expect("there is a splice by now");
            last.replaced.end += 1;
            match &node.page {
                Some(Page::Leaf(leaf)) => {
                    edit_leaf(leaf.entries_from(Key::MIN), &edits[node.edits.clone()], &mut last.entries)
                }
                Some(Page::Branch(branch)) => {
                    splice(branch, std::iter::from_fn(|| below.next_if(|it| it.parent == index)), &mut last.children)
                }
                None => {}
            }
        }
        let level = nodes.iter().find_map(|node| node.page.as_ref()).map_or(0, Page::level);
        if std::ptr::eq(nodes, &levels[0]) && level > 0 && splices[0].children.len() == 1 {
            break;
        }
        written += write_level(volumes, level, &mut splices).await?;
    }
    let mut level = levels.first().and_then(|nodes| nodes[0].page.as_ref()).map_or(0, Page::level);
    if root.is_none() {
        splices.push(Splice { parent: 0, replaced: 0..0, entries: Vec::new(), children: Vec::new() });
        edit_leaf(std::iter::empty(), edits, &mut splices[0].entries);
        written += write_level(volumes, 0, &mut splices).await?;
    }
    while splices[0].children.len() > 1 {
        level += 1;
        written += write_level(volumes, level, &mut splices).await?;
    }

    let state = &mut *volumes.state();
    state.tree.top = splices[0].children.pop();
    state.tree.blocks += written;
    for Node { place, page, .. } in levels.iter().flatten() {
        state.tree.blocks -= place.ditto().copies().count() as u64;
        state.tree.migration.rewritten += u64::from(page.as_ref().is_some_and(|page| !page.is_migrated()));
        state.tree.cached.remove(&place.pointer);
        state.losses.forget_page(place.pointer);
        state.released.extend(place.ditto().addresses());
    }
    volumes.env.map_blocks.set(state.tree.cached_blocks());
    Ok(merged)
}

/// The pages that the edits touch, level by level from the root.
async fn descend(
    volumes: &Volumes,
    root: Place,
    edits: &[Edit],
    given_up: &BTreeSet<Pointer>,
    merged: &mut Merged,
) -> Vec<Vec<Node>> {
    let mut levels = Vec::new();
    let mut nodes = vec![Node { place: root, page: None, edits: 0..edits.len(), parent: (0, 0) }];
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
            let Some(Page::Branch(page)) = &node.page else { continue };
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

/// Writes each splice's contents as pages, and leaves it with those as its children. Yields the blocks that they take.
async fn write_level(volumes: &Volumes, level: u8, splices: &mut [Splice]) -> Result<u64> {
    let (mut pages, most) = (Vec::new(), volumes.state().tree.page_entries);
    for (index, splice) in splices.iter_mut().enumerate() {
        let (entries, children) = (std::mem::take(&mut splice.entries), std::mem::take(&mut splice.children));
        assert!(if level == 0 { children.is_empty() } else { entries.is_empty() }, "all leaves lie at one depth");
        let laid_out = if level == 0 { Page::leaves(&entries, most) } else { Page::branches(level, &children, most) };
        pages.extend(laid_out.into_iter().map(|page| (index, page)));
    }
    yield_now().await;
    let blocks = pages.iter().map(|(_, (bytes, least, _))| (Owner::Page(*least), bytes.clone())).collect();
    let pointers = if level == 0 {
        let pointers = volumes.parity.ask(|reply| Message::Write(Stream::Metadata, blocks, reply)).await?;
        pointers.into_iter().map(Into::into).collect()
    } else {
        volumes.parity.ask(|reply| Message::WriteVital(blocks, reply)).await?
    };
    let mut written = 0;
    for ((index, (bytes, least, layers)), pointer) in pages.into_iter().zip(pointers) {
        splices[index].children.push(Child { least, pointer, layers });
        volumes.state().tree.cached.insert(pointer.first, Page::decode(bytes).expect("a page reads as it was written"));
        written += pointer.copies().count() as u64;
    }
    Ok(written)
}

fn edit_leaf(old: impl Iterator<Item = Entry>, edits: &[Edit], entries: &mut Vec<Entry>) {
    let mut old = old.peekable();
    for (key, value) in edits.iter().filter_map(|&(key, value)| Some((key, value?))) {
        entries.extend(std::iter::from_fn(|| old.next_if(|entry| entry.0 < key)));
        old.next_if(|entry| entry.0 == key);
        entries.extend((value != Value::REMOVED).then_some((key, value)));
    }
    entries.extend(old);
}

fn splice(branch: &Branch, splices: impl Iterator<Item = Splice>, children: &mut Vec<Child>) {
    let mut next = 0;
    for splice in splices {
        children.extend_from_slice(&branch.children[next..splice.replaced.start]);
        children.extend(splice.children);
        next = splice.replaced.end;
    }
    children.extend_from_slice(&branch.children[next..]);
}
