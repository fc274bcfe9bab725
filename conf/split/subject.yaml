# Leave one subject out.
name: subject
