//! One table of the topology: its values from `config`, and its lines from the parsed document.
//!
//! `config` knows no lines, passes unknown keys and converts freely between types (2.6 becomes 3), so keys and types
//! are checked here before it is asked for a value.

use std::fmt::Display;
use std::ops::Range;

use config::{Config, ConfigError, File, FileFormat, Map, Value, ValueKind};
use holdfast_text::{line_of, unknown};
use serde::de::DeserializeOwned;
use toml_edit::{Document, Item, TableLike};

/// What is wrong with the file, and where.
#[derive(Debug)]
pub struct Flaw {
    pub line: Option<usize>,
    pub message: String,
}

pub type Checked<T> = Result<T, Flaw>;

pub fn parse(text: &str) -> Checked<Document<&str>> {
    Document::parse(text).map_err(|error| {
        let line = error.span().map(|span| line_of(text, span.start));
        let source = line.and_then(|line| text.lines().nth(line - 1)).unwrap_or_default();
        let hint = if source.contains(['“', '”', '‘', '’', '„']) {
            "; use straight quotes (\") in place of curly ones"
        } else if source.contains(['\u{A0}', '\u{200B}', '\u{FEFF}']) {
            "; the line holds a no-break or invisible space"
        } else {
            ""
        };
        Flaw { line, message: format!("{} in {}{hint}", error.message().trim(), holdfast_text::quoted(source.trim())) }
    })
}

pub struct Section<'a> {
    /// `[pool]`, `[[disk]]`...
    title: String,
    text: &'a str,
    span: Option<Range<usize>>,
    table: &'a dyn TableLike,
    values: Map<String, Value>,
}

impl<'a> Section<'a> {
    pub fn root(document: &'a Document<&str>, keys: &[&str]) -> Checked<Self> {
        let (text, table) = (document.raw(), document.as_table());
        // `config` reads a top-level key as a path expression, so it must see only known ones.
        let root = Self { title: String::new(), text, span: None, table, values: Map::new() }.allowing(keys)?;
        let loaded = Config::builder().add_source(File::from_str(text, FileFormat::Toml)).build();
        let values = loaded.and_then(|config| config.cache.into_table());
        Ok(Self { values: values.map_err(|error| Flaw { line: None, message: error.to_string() })?, ..root })
    }

    pub fn table(&self, key: &str, keys: &[&str]) -> Checked<Option<Self>> {
        let (Some(item), Some(value)) = (self.table.get(key), self.values.get(key)) else { return Ok(None) };
        let table = item.as_table_like().ok_or_else(|| self.flaw(key, format!("write this as one table, [{key}]")))?;
        self.child(format!("[{key}]"), item.span(), table, value).allowing(keys).map(Some)
    }

    pub fn list(&self, key: &str, keys: &[&str], limit: usize) -> Checked<Vec<Self>> {
        let (Some(item), Some(value)) = (self.table.get(key), self.values.get(key)) else { return Ok(Vec::new()) };
        let misshapen = || self.flaw(key, format!("write each {key} under its own [[{key}]], with double brackets"));
        let ValueKind::Array(values) = &value.kind else { return Err(misshapen()) };
        if values.len() > limit {
            return Err(self.flaw(key, format!("there are {} {key}s, and the limit is {limit}", values.len())));
        }
        let entry = |(index, value)| {
            let item: &Item = item.get(index).ok_or_else(misshapen)?;
            let table = item.as_table_like().ok_or_else(misshapen)?;
            self.child(format!("[[{key}]]"), item.span(), table, value).allowing(keys)
        };
        values.iter().enumerate().map(entry).collect()
    }

    /// A value whose type reads itself from whatever is written, such as a size.
    pub fn value<T: DeserializeOwned>(&self, key: &str) -> Checked<Option<T>> {
        let value = self.values.get(key).cloned().map(Value::try_deserialize).transpose();
        value.map_err(|error: ConfigError| self.flaw(key, error))
    }

    pub fn text(&self, key: &str) -> Checked<Option<String>> {
        self.strictly(key, "text in quotes", |kind| matches!(kind, ValueKind::String(_)))
    }

    /// One text or a list of them.
    pub fn texts(&self, key: &str) -> Checked<Option<Vec<String>>> {
        let is_text = |value: &Value| matches!(value.kind, ValueKind::String(_));
        if self.values.get(key).is_some_and(is_text) {
            return Ok(self.text(key)?.map(|text| vec![text]));
        }
        let is_list = |kind: &ValueKind| matches!(kind, ValueKind::Array(values) if values.iter().all(is_text));
        self.strictly(key, "text in quotes, or a list of such", is_list)
    }

    pub fn count(&self, key: &str) -> Checked<Option<u64>> {
        self.strictly(key, "a whole number, without quotes", |kind| matches!(kind, ValueKind::I64(0..)))
    }

    pub fn flag(&self, key: &str) -> Checked<bool> {
        Ok(self.optional_flag(key)?.unwrap_or(false))
    }

    pub fn optional_flag(&self, key: &str) -> Checked<Option<bool>> {
        self.strictly(key, "true or false, without quotes", |kind| matches!(kind, ValueKind::Boolean(_)))
    }

    /// Reads a key that must be there.
    pub fn need<T>(&self, key: &str, example: &str, read: fn(&Self, &str) -> Checked<Option<T>>) -> Checked<T> {
        read(self, key)?
            .ok_or_else(|| self.flaw(key, format!("it is missing; add a line such as {key} = \"{example}\"")))
    }

    /// Blames a key for the outcome of a check.
    pub fn check<T>(&self, key: &str, outcome: Result<T, impl Display>) -> Checked<T> {
        outcome.map_err(|message| self.flaw(key, message))
    }

    pub fn flaw(&self, key: &str, message: impl Display) -> Flaw {
        Flaw { line: self.line(key), message: format!("`{key}`{}: {message}", self.within()) }
    }

    /// The line of a key, or else of the table.
    fn line(&self, key: &str) -> Option<usize> {
        let span = self.table.key(key).and_then(|key| key.span()).or(self.span.clone());
        span.map(|span| line_of(self.text, span.start))
    }

    fn within(&self) -> String {
        if self.title.is_empty() { String::new() } else { format!(" in {}", self.title) }
    }

    fn strictly<T: DeserializeOwned>(
        &self,
        key: &str,
        expected: &str,
        fits: impl Fn(&ValueKind) -> bool,
    ) -> Checked<Option<T>> {
        match self.values.get(key) {
            Some(value) if !fits(&value.kind) => Err(self.flaw(key, format!("write {expected}"))),
            _ => self.value(key),
        }
    }

    fn child(&self, title: String, span: Option<Range<usize>>, table: &'a dyn TableLike, value: &Value) -> Self {
        Self { title, text: self.text, span, table, values: value.clone().into_table().unwrap_or_default() }
    }

    fn allowing(self, keys: &[&str]) -> Checked<Self> {
        let Some((key, _)) = self.table.iter().find(|(key, _)| !keys.contains(key)) else { return Ok(self) };
        let kind = if self.title.is_empty() { "table".to_owned() } else { format!("{} key", self.title) };
        Err(Flaw { line: self.line(key), message: unknown(&kind, key, keys) })
    }
}
