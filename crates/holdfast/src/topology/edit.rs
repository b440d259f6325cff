//! Changes to the topology file that keep its comments, order, encoding and line ends.

use holdfast_cluster::Layout;
use holdfast_text::TextFile;
use toml_edit::{DocumentMut, Item, RawString, Table, TableLike, Value};

use super::{Topology, load};
use crate::failure::{Context, Result};
use crate::home::Home;

#[derive(Debug, Clone, Copy)]
pub enum List {
    Disks,
    Volumes,
}

impl List {
    fn key(self) -> &'static str {
        match self {
            Self::Disks => "disk",
            Self::Volumes => "volume",
        }
    }
}

pub struct Editor<'a> {
    pub home: &'a Home,
    /// The file as it was opened.
    pub original: Topology,
    file: TextFile,
    document: DocumentMut,
}

impl<'a> Editor<'a> {
    pub fn open(home: &'a Home) -> Result<Self> {
        let file = load::read(home)?;
        let original = Topology::parse(&file.text, home)?;
        let document = file.text.parse().context(&home.shown)?;
        Ok(Self { home, original, file, document })
    }

    /// Writes the file if it has changed, and never one that would be refused when read.
    pub fn save(self) -> Result<()> {
        let text = self.document.to_string();
        if self.file.text.parse::<DocumentMut>().is_ok_and(|unedited| unedited.to_string() == text) {
            return Ok(());
        }
        let bytes = self.file.encode(&text);
        Topology::parse(&TextFile::decode(&bytes).context(&self.home.shown)?.text, self.home)?;
        self.home.replace(&self.home.file, &bytes).context(format!("cannot write {}", self.home.shown))?;
        tracing::info!("updated {}", self.home.shown);
        Ok(())
    }

    pub fn set_layout(&mut self, layout: Layout) {
        let Some(pool) = self.document.get_mut("pool").and_then(Item::as_table_like_mut) else { return };
        set(pool, "layout", Some(layout.to_string().into()));
        let copies = match layout {
            Layout::Mirror { copies } if copies != 2 || pool.contains_key("copies") => Some(i64::from(copies).into()),
            _ => None,
        };
        set(pool, "copies", copies);
    }

    /// Has the schedules that name a volume follow its rename.
    pub fn rename_scheduled(&mut self, old: &str, new: &str) {
        for index in 0..self.original.upkeep.schedules.len() {
            let schedule = self.document.get_mut("schedule").and_then(|all| all.get_mut(index)?.as_table_like_mut());
            let names: Vec<&mut Value> = match schedule.and_then(|it| it.get_mut("volumes")?.as_value_mut()) {
                Some(Value::Array(names)) => names.iter_mut().collect(),
                name => name.into_iter().collect(),
            };
            for name in names.into_iter().filter(|name| name.as_str() == Some(old)) {
                replace(name, new.into());
            }
        }
    }

    /// The position of the first entry whose `key` is a text that `matches`.
    pub fn find(&self, list: List, key: &str, matches: impl Fn(&str) -> bool) -> Option<usize> {
        let entries = self.document.get(list.key())?;
        (0..).map_while(|index| entries.get(index)).position(|entry| text(entry, key).is_some_and(&matches))
    }

    pub fn named(&self, list: List, name: &str) -> Option<usize> {
        self.find(list, "name", |found| found == name)
    }

    pub fn text(&self, list: List, index: usize, key: &str) -> Option<String> {
        text(self.document.get(list.key())?.get(index)?, key).map(str::to_owned)
    }

    /// Sets or removes a key of one entry.
    pub fn set(&mut self, list: List, index: usize, key: &str, value: Option<Value>) {
        let entry = self.document.get_mut(list.key()).and_then(|entries| entries.get_mut(index));
        if let Some(entry) = entry.and_then(Item::as_table_like_mut) {
            set(entry, key, value);
        }
    }

    /// Adds an entry after the last of its kind, and yields its position.
    pub fn append(&mut self, list: List, name: &str) -> Option<usize> {
        let entry = Table::from_iter([("name", name)]);
        match self.document.get_mut(list.key())? {
            Item::ArrayOfTables(entries) => entries.push(entry),
            entries => entries.as_array_mut()?.push(entry.into_inline_table()),
        }
        self.named(list, name)
    }

    /// Removes an entry. The comments above it stay, since they may speak of more than the entry.
    pub fn remove(&mut self, list: List, index: usize) {
        let removed = match self.document.get_mut(list.key()) {
            Some(Item::ArrayOfTables(entries)) => entries.remove(index),
            Some(Item::Value(Value::Array(entries))) => return drop(entries.remove(index)),
            _ => return,
        };
        let comments = raw(removed.decor().prefix());
        if !comments.contains('#') {
            return;
        }
        let tables = self.document.iter_mut().flat_map(|(_, item)| match item {
            Item::Table(table) => vec![table],
            Item::ArrayOfTables(tables) => tables.iter_mut().collect(),
            _ => Vec::new(),
        });
        match tables.filter(|table| table.position() > removed.position()).min_by_key(|table| table.position()) {
            Some(next) => {
                let prefix = format!("{comments}{}", raw(next.decor().prefix()));
                next.decor_mut().set_prefix(prefix);
            }
            None => self.document.set_trailing(format!("{comments}{}", raw(Some(self.document.trailing())))),
        }
    }
}

fn text<'a>(entry: &'a Item, key: &str) -> Option<&'a str> {
    entry.get(key)?.as_str()
}

fn raw(text: Option<&RawString>) -> &str {
    text.and_then(RawString::as_str).unwrap_or_default()
}

fn set(table: &mut dyn TableLike, key: &str, value: Option<Value>) {
    match (table.get_mut(key).and_then(Item::as_value_mut), value) {
        (Some(old), Some(new)) if old.is_str() && old.as_str() == new.as_str() => {}
        (Some(old), Some(new)) => replace(old, new),
        (None, Some(new)) => drop(table.insert(key, Item::Value(new))),
        (Some(_), None) => remove_key(table, key),
        (None, None) => {}
    }
}

fn replace(old: &mut Value, mut new: Value) {
    *new.decor_mut() = old.decor().clone();
    *old = new;
}

/// Removes a key, and leaves its comments under the line before it (or above the line after).
fn remove_key(table: &mut dyn TableLike, key: &str) {
    let above = table.key(key).map(|key| raw(key.leaf_decor().prefix()).to_owned()).unwrap_or_default();
    let position = table.iter().position(|(found, _)| found == key).unwrap_or_default();
    let Some(Item::Value(removed)) = table.remove(key) else { return };
    let lines = above.lines().chain([raw(removed.decor().suffix())]);
    let comments: Vec<&str> = lines.map(str::trim).filter(|line| line.starts_with('#')).collect();
    if comments.is_empty() {
        return;
    }
    let Some((mut key, Item::Value(value))) = table.iter_mut().nth(position.saturating_sub(1)) else { return };
    if position == 0 {
        let prefix = format!("{}\n{}", comments.join("\n"), raw(key.leaf_decor().prefix()));
        key.leaf_decor_mut().set_prefix(prefix);
    } else {
        let suffix = format!("{}\n{}", raw(value.decor().suffix()), comments.join("\n"));
        value.decor_mut().set_suffix(suffix);
    }
}
