//! Draws the comparison as bars.

/// In the order of a panel's figures.
const CONTENDERS: [(&str, &str); 4] = [
    ("qpc, QUIC", "#1f6feb"),
    ("qpc, TCP", "#79b0f7"),
    ("ejabberd", "#d9822b"),
    ("PostgreSQL alone", "#9aa3ad"),
];

const PANEL_WIDTH: usize = 400;
const PANEL_HEIGHT: usize = 135;
const LONGEST_BAR: f64 = 200.0;

pub(crate) struct Panel {
    pub(crate) title: &'static str,
    pub(crate) figures: Vec<f64>,
}

/// Two panels to a row.
pub(crate) fn draw(panels: &[Panel]) -> String {
    let (width, height) = (2 * PANEL_WIDTH, panels.len().div_ceil(2) * PANEL_HEIGHT);
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' width='{width}' height='{height}' viewBox='0 0 {width} {height}' font-family='sans-serif' font-size='12' fill='#1f2328'>\n\
         <rect width='{width}' height='{height}' rx='6' fill='#fff'/>\n"
    );
    for (place, Panel { title, figures }) in panels.iter().enumerate() {
        let (left, top) = (place % 2 * PANEL_WIDTH + 16, place / 2 * PANEL_HEIGHT + 26);
        svg += &format!(
            "<text x='{left}' y='{top}' font-size='13' font-weight='bold'>{title}</text>\n"
        );
        let largest = figures.iter().copied().fold(0.0, f64::max);
        for (row, (figure, (name, colour))) in figures.iter().zip(CONTENDERS).enumerate() {
            let (x, y, length) = (left + 116, top + 12 + 22 * row, LONGEST_BAR * figure / largest);
            let (line, after) = (y + 12, x as f64 + length + 6.0);
            svg += &format!(
                "<text x='{left}' y='{line}'>{name}</text><rect x='{x}' y='{y}' width='{length:.1}' height='16' fill='{colour}'/><text x='{after:.1}' y='{line}'>{}</text>\n",
                rounded(*figure)
            );
        }
    }
    svg + "</svg>\n"
}

fn rounded(figure: f64) -> String {
    match figure {
        ..1.0 => format!("{figure:.2}"),
        ..10.0 => format!("{figure:.1}"),
        ..999.5 => format!("{figure:.0}"),
        _ => {
            let hundreds = (figure / 100.0).round() as u64;
            format!("{},{}00", hundreds / 10, hundreds % 10)
        }
    }
}
