//! Names of layouts.

use holdfast_format::Layout;

use crate::{quoted, unknown};

/// Reads a layout's name in any case or spacing (`RAID5`, `raid-5`, `jbod`), with a mirror's copies if they are given.
pub fn parse_layout(name: &str, copies: Option<u64>) -> Result<Layout, String> {
    let bare: String = name.to_lowercase().chars().filter(|&c| !c.is_whitespace() && !"-_–".contains(c)).collect();
    let layout = match bare.as_str() {
        "mirror" | "raid1" => {
            return match copies.unwrap_or(2) {
                copies @ 2..=4 => Ok(Layout::Mirror { copies: copies as u8 }),
                copies => Err(format!("a mirror has 2 to 4 copies, not {copies}")),
            };
        }
        "linear" | "jbod" => Layout::Linear,
        "raid4" => Layout::Raid4,
        "raid5" => Layout::Raid5,
        "raid6" => Layout::Raid6,
        "raid0" => return Err(format!("there is no layout {}; `linear` joins disks with no redundancy", quoted(name))),
        "raid10" => return Err(format!("there is no layout {}; `mirror` spreads copies over all disks", quoted(name))),
        _ => return Err(unknown("layout", name, &["linear", "mirror", "raid4", "raid5", "raid6"])),
    };
    match copies {
        Some(_) => Err(format!("`copies` is for the mirror layout only; leave it out for {layout}")),
        None => Ok(layout),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn layouts_go_by_their_usual_names() {
        for name in ["raid5", "RAID5", "raid-5", " Raid 5 "] {
            assert_eq!(parse_layout(name, None), Ok(Layout::Raid5));
        }
        assert_eq!(parse_layout("JBOD", None), Ok(Layout::Linear));
        assert_eq!(parse_layout("raid1", Some(3)), Ok(Layout::Mirror { copies: 3 }));
        assert!(parse_layout("miror", None).unwrap_err().contains("did you mean `mirror`"));
        for (name, copies) in [("mirror", Some(258)), ("mirror", Some(1)), ("raid5", Some(2)), ("raid0", None)] {
            assert!(parse_layout(name, copies).is_err());
        }
    }
}
