//! Aligned columns for a terminal.

/// Lays out rows, the headings first. The first `words` columns lean left and the figures after them lean right.
pub fn table(words: usize, rows: &[Vec<String>]) -> String {
    let width = |column| rows.iter().filter_map(|row| row.get(column)).map(|cell: &String| cell.chars().count()).max();
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).enumerate().map(|(column, (cell, width))| {
            if column < words { format!("{cell:<width$}  ") } else { format!("{cell:>width$}  ") }
        });
        cells.collect::<String>().trim_end().to_owned() + "\n"
    };
    rows.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn columns_align_by_characters() {
        let rows = [["name", "wait"], ["a", "12 µs"]].map(|row| row.map(String::from).to_vec());
        assert_eq!(super::table(1, &rows), "name   wait\na     12 µs\n");
    }
}
