-- A dump of a store that release 49c799d wrote.
PRAGMA application_id=1668248691;
PRAGMA user_version=1;
BEGIN TRANSACTION;
CREATE TABLE beds (id INTEGER PRIMARY KEY AUTOINCREMENT, ward TEXT NOT NULL, name TEXT NOT NULL, UNIQUE (ward, name));
INSERT INTO "beds" VALUES(1,'nicu','3');
CREATE TABLE closings (bed INTEGER, at_s REAL, PRIMARY KEY (bed, at_s));
INSERT INTO "closings" VALUES(1,1797753601.5);
CREATE TABLE events (
    bed INTEGER, kind TEXT, since TEXT, priority TEXT, start_s REAL, end_s REAL, ongoing INTEGER,
    UNIQUE (bed, kind, since)
);
INSERT INTO "events" VALUES(1,'bradycardia','a','high',1797753602.0,1797753603.0,0);
INSERT INTO "events" VALUES(1,'apnoea','b','high',1797753603.0,1797753603.0,1);
CREATE TABLE readings (
    bed INTEGER, at_s REAL, clock_error_s REAL, boot TEXT, seq INTEGER, t_s REAL, status TEXT, reason TEXT,
    hr_bpm REAL, hr_confidence REAL, hr_region TEXT, rr_bpm REAL, rr_confidence REAL, rr_status TEXT,
    since_breath_s REAL, carer INTEGER, light TEXT, PRIMARY KEY (bed, at_s, boot, seq), UNIQUE (bed, boot, seq)
) WITHOUT ROWID;
INSERT INTO "readings" VALUES(1,1797753601.0,0.0,'old',1,1.0,'ok',NULL,140.0,0.9,'face',NULL,NULL,NULL,NULL,0,'colour');
INSERT INTO "readings" VALUES(1,1797753602.0,0.0,'old',2,2.0,'ok',NULL,70.0,0.9,'face',NULL,NULL,NULL,NULL,0,'colour');
INSERT INTO "readings" VALUES(1,1797753603.0,0.0,'old',3,3.0,'ok',NULL,130.0,0.9,'face',NULL,NULL,NULL,NULL,0,'colour');
CREATE TABLE session (name TEXT NOT NULL);
INSERT INTO "session" VALUES('c70d7f28e9dabc29');
DELETE FROM "sqlite_sequence";
INSERT INTO "sqlite_sequence" VALUES('beds',1);
COMMIT;
