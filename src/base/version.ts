/** Replaced by the bundler, so an installed copy needs neither git nor package.json to know what it is. */
declare const BUILD: { version: string; commit: string };

export const VERSION: string = BUILD.version;
export const COMMIT: string = BUILD.commit;
