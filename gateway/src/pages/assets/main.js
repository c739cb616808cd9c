// Shows the page that the gateway's facts describe: a title to watch, or a folder to browse.

import { showFolder } from "./folder.js";
import { facts } from "./place.js";
import { showTitle } from "./watch.js";

if (facts.title) showTitle(facts.title);
else showFolder(facts.key);

// A page that comes back from the browser's history has given up its viewing, and its progress bars are stale.
addEventListener("pageshow", (event) => event.persisted && location.reload());
