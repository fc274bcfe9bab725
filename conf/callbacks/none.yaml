# Each entry of this group is one of Lightning's callbacks, with its _target_.
{}
