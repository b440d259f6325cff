//! The findings as one HTML file that needs nothing else, not even scripts.

mod chart;

use crate::figures::{Findings, Table};

pub(crate) fn render(findings: &Findings) -> String {
    let kind = if findings.simulated { "simulated" } else { "measured" };
    let mut body = String::new();
    for section in &findings.sections {
        let (title, method) = (escape(&section.title), escape(&section.method));
        let figures: String = section.tables.iter().map(figure).collect();
        body += &format!(
            "<section><h2>{title} <span class=kind>{kind}</span></h2><p>{method}</p>\n\
             <div class=figures>{figures}</div></section>\n"
        );
    }
    format!(
        "<!doctype html>\n<html lang=en><meta charset=utf-8>\
         <meta name=viewport content=\"width=device-width, initial-scale=1\">\
         <title>Holdfast experiments, {kind}</title>\n<style>\n{}</style>\n\
         <h1>Holdfast experiments</h1><p class=setting>{}</p>\n{body}<footer>Made by holdfast {}</footer></html>\n",
        include_str!("report.css"),
        escape(&findings.setting),
        env!("CARGO_PKG_VERSION"),
    )
}

fn figure(table: &Table) -> String {
    let key = |(index, name): (usize, &String)| format!("<span class=\"key s{index}\">{}</span>", escape(name));
    let keys: String = table.columns.iter().enumerate().map(key).collect();
    let row = |cells: &Vec<String>| {
        format!("<tr>{}", cells.iter().map(|cell| format!("<td>{}", escape(cell))).collect::<String>())
    };
    let rows: String = table.grid().iter().map(row).collect();
    format!(
        "<figure><figcaption>{}</figcaption><div>{keys}</div>{}\
         <details><summary>Figures</summary><table>{rows}</table></details></figure>\n",
        escape(&table.title),
        chart::draw(table),
    )
}

fn escape(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::figures::Section;

    #[test]
    fn text_is_escaped_and_empty_or_zero_figures_still_draw() {
        let [mut zeros, mut empty] = ["zeros", "empty"].map(Table::new);
        zeros.put("<b>", "a", 0.0);
        empty.put("x", "a", f64::NAN);
        empty.continuous = true;
        let sections = vec![Section::new("title", "method", [zeros, empty])];
        let page = render(&Findings { simulated: true, setting: "<script>.txt".into(), sections });
        assert_eq!(page.matches("<svg").count(), 2);
        for wrong in ["<script", "<b>", "NaN", "inf"] {
            assert!(!page.contains(wrong), "{wrong}");
        }
    }
}
