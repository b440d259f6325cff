//! Results, in the one shape that text, JSON and graphs are all made from.

use std::io::{self, Write};

use serde::ser::{Serialize, SerializeMap, Serializer};

use crate::error::{Attempt, Result};

/// All that one command found.
#[derive(Debug, serde::Serialize)]
pub(crate) struct Findings {
    pub simulated: bool,
    /// The model, or the machine.
    pub setting: String,
    pub sections: Vec<Section>,
}

#[derive(Debug, serde::Serialize)]
pub(crate) struct Section {
    pub title: String,
    pub method: String,
    pub tables: Vec<Table>,
}

/// Numbers by row and column, both in the order of their first use. A cell may be empty.
#[derive(Debug, Default, PartialEq)]
pub(crate) struct Table {
    pub title: String,
    pub rows: Vec<String>,
    pub columns: Vec<String>,
    /// The rows are steps of one quantity, so a graph may join them with lines.
    pub continuous: bool,
    cells: Vec<(usize, usize, f64)>,
}

impl Findings {
    pub fn print(&self, json: bool) -> Result<()> {
        let text = if json { serde_json::to_string_pretty(self).to("write JSON")? + "\n" } else { self.text() };
        match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
            result => result.to("print the figures"),
        }
    }

    fn text(&self) -> String {
        let mut text = wrap(&self.setting);
        for section in &self.sections {
            let kind = if self.simulated { "simulated" } else { "measured" };
            text += &format!("\n== {} ({kind}) ==\n{}", section.title, wrap(&section.method));
            for table in &section.tables {
                text += &format!("\n{}", holdfast_observe::table(1, &table.grid()));
            }
        }
        text
    }
}

impl Section {
    pub fn new(title: &str, method: impl Into<String>, tables: impl Into<Vec<Table>>) -> Self {
        Self { title: title.to_owned(), method: method.into(), tables: tables.into() }
    }
}

impl Table {
    pub fn new(title: impl Into<String>) -> Self {
        Self { title: title.into(), ..Self::default() }
    }

    /// Adds a figure. A ratio of nothing leaves its cell empty, and a cell given several figures holds their median.
    pub fn put(&mut self, row: &str, column: &str, value: f64) {
        let place = |names: &mut Vec<String>, name: &str| {
            names.iter().position(|known| known == name).unwrap_or_else(|| {
                names.push(name.to_owned());
                names.len() - 1
            })
        };
        let (row, column) = (place(&mut self.rows, row), place(&mut self.columns, column));
        if value.is_finite() {
            self.cells.push((row, column, value));
        }
    }

    pub fn get(&self, row: usize, column: usize) -> Option<f64> {
        let mut values: Vec<f64> =
            self.cells.iter().filter(|cell| (cell.0, cell.1) == (row, column)).map(|cell| cell.2).collect();
        values.sort_by(f64::total_cmp);
        let upper = *values.get(values.len() / 2)?;
        Some(upper.midpoint(values[(values.len() - 1) / 2]))
    }

    /// Adds a column that holds one column divided by another, if the table has both.
    pub fn put_ratio(&mut self, over: &str, under: &str) {
        let place = |name| self.columns.iter().position(|column| column == name);
        let (Some(top), Some(bottom)) = (place(over), place(under)) else { return };
        for (row, name) in self.rows.clone().iter().enumerate() {
            if let (Some(top), Some(bottom)) = (self.get(row, top), self.get(row, bottom)) {
                self.put(name, &format!("{over} / {under}"), top / bottom);
            }
        }
    }

    /// The table as text cells, headings first.
    pub fn grid(&self) -> Vec<Vec<String>> {
        let mut grid = vec![[std::slice::from_ref(&self.title), &self.columns].concat()];
        for (row, name) in self.rows.iter().enumerate() {
            let cells = (0..self.columns.len()).map(|column| self.get(row, column).map_or("-".to_owned(), rounded));
            grid.push(std::iter::once(name.clone()).chain(cells).collect());
        }
        grid
    }
}

impl Serialize for Table {
    fn serialize<S: Serializer>(&self, serializer: S) -> std::result::Result<S::Ok, S::Error> {
        let values = |row| (0..self.columns.len()).map(|column| self.get(row, column)).collect::<Vec<_>>();
        let rows =
            self.rows.iter().enumerate().map(|(row, name)| serde_json::json!({"name": name, "values": values(row)}));
        let mut map = serializer.serialize_map(Some(3))?;
        map.serialize_entry("title", &self.title)?;
        map.serialize_entry("columns", &self.columns)?;
        map.serialize_entry("rows", &rows.collect::<Vec<_>>())?;
        map.end()
    }
}

/// About three significant digits, and every digit of a whole part.
pub(crate) fn rounded(value: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().filter(|&&bound| value < bound).count();
    let text = format!("{value:.decimals$}");
    if decimals == 0 { text } else { text.trim_end_matches('0').trim_end_matches('.').to_owned() }
}

fn wrap(text: &str) -> String {
    let mut lines: Vec<String> = Vec::new();
    for word in text.split_whitespace() {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < 100 => *line += &format!(" {word}"),
            _ => lines.push(word.to_owned()),
        }
    }
    lines.join("\n") + "\n"
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeated_figures_give_their_median_and_absent_ones_a_dash() {
        let mut table = Table::new("job");
        for (column, value) in [("a", 9.0), ("a", 1.0), ("a", 300.0), ("b", 1.0), ("b", 2.0)] {
            table.put("write", column, value);
        }
        table.put("read", "a", 1200.4);
        table.put("read", "b", f64::NAN);
        table.put_ratio("a", "b");
        assert_eq!(table.grid(), [["job", "a", "b", "a / b"], ["write", "9", "1.5", "6"], ["read", "1200", "-", "-"]]);
        assert_eq!(serde_json::to_value(&table).unwrap()["rows"][1]["values"], serde_json::json!([1200.4, null, null]));
    }
}
