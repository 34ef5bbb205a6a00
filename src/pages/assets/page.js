// Conveniences for the gateway's own pages.
"use strict";
